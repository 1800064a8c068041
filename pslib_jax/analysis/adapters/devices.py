"""JAX's devices cannot be copied or pickled, so a copy holds their addresses."""

from typing import Any, NamedTuple

import jax

from pslib_jax._errors import warn


class Address(NamedTuple):
    """What finds a device again, in this process or another."""

    platform: str
    id: int


def by_address(devices: Any) -> Any:
    """The parameter `devices`, with each device's address in its place. `fit` judges the rest."""
    if isinstance(devices, jax.Device):
        return Address(devices.platform, devices.id)
    return type(devices)(map(by_address, devices)) if type(devices) in (list, tuple) else devices


def from_addresses(addresses: Any) -> Any:
    """The inverse of `by_address`; or None, the default, where a device is not to be had."""
    try:
        return _found(addresses)
    except (KeyError, RuntimeError):  # the second is JAX's answer to a platform that it lacks
        warn(
            "This process lacks some of the estimator's devices, so devices is now None. It "
            "predicts as it did. To fit it again on several, use set_params(devices=jax.devices())."
        )
        return None


def _found(addresses: Any) -> Any:
    if isinstance(addresses, Address):
        return {device.id: device for device in jax.devices(addresses.platform)}[addresses.id]
    is_many = type(addresses) in (list, tuple)
    return type(addresses)(map(_found, addresses)) if is_many else addresses
