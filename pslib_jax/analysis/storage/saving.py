"""A fit to one file, and back."""

import os
from dataclasses import fields
from pathlib import Path

from pslib_jax.analysis.record import OPTIONAL, FitRecord
from pslib_jax.analysis.storage import version_1, version_3
from pslib_jax.analysis.storage.archive import Contents, damage_reported, write_archive
from pslib_jax.analysis.storage.imputed import pack_imputations
from pslib_jax.analysis.storage.labels import pack_labels, plain

_READERS = {1: version_1.read, 2: version_3.read, 3: version_3.read}


def save(fit: FitRecord, path: str | os.PathLike[str]) -> None:
    """Write the fit to one file, which `load` reads. By custom its name ends in `.pslib`.

    The file appears whole or not at all, and holds no pickle. It includes the encoded rows that
    were fitted, with their labels, so guard it as you would the data.

    Args:
        path: the file to write.

    Examples:
        >>> fit.save("trial.pslib")
    """
    diagnostics, study = fit.diagnostics, fit._study
    arrays = {name: getattr(fit, name) for name in version_3.POSTERIOR}
    arrays |= {name: getattr(study, name) for name in version_3.ROWS}
    arrays |= {name[1:]: it for name in OPTIONAL if (it := getattr(fit, name)) is not None}
    if fit._pulled is not None:
        arrays |= {f"pulled_{name}": it for name, it in fit._pulled._asdict().items()}
    arrays |= {f"hyperparameter_{i}": it for i, it in enumerate(fit._hyperparameters.values())}
    arrays |= {f"term_draws_{i}": it for i, it in enumerate(fit._term_draws.values())}
    if study.members.size:
        arrays["members"] = study.members
    arrays |= {"prior_mean": fit.prior.mean, "prior_cov": fit.prior.cov}
    arrays |= {"ess": diagnostics.ess.to_numpy(float), "mc_error": diagnostics.mc_error}
    others = [field.name for field in fields(diagnostics) if field.name not in arrays]
    labels = {
        "ess_intervals": diagnostics.ess.index,
        "ess_stages": diagnostics.ess.columns,
        "subjects": study.subjects,
        "groups": study.groups,
    }
    for name, working in (("recorded_entry", study.entry), ("recorded_exit", study.exit)):
        if (times := getattr(study, name)) is not None and (times != working).any():
            arrays[name] = times
    for name in ("other_cause", "expected"):
        if (values := getattr(study, name)) is not None:
            arrays[name] = values
    if study.given_cluster is not None:
        arrays["cluster"], labels["clusters"] = study.given_cluster, study.clusters
    arrays |= pack_imputations(fit._imputations)
    header = {
        "names": fit.names,
        "method": fit.method,
        "log_evidence": fit.log_evidence,
        "settings": fit._settings,
        "schema": study.schema.to_dict(),
        "diagnostics": {name: plain(getattr(diagnostics, name)) for name in others},
        "optional": [name[1:] for name in OPTIONAL if name[1:] in arrays],
        "pulled": fit._pulled is not None,
        "hyperparameters": list(fit._hyperparameters),
        "term_draws": list(fit._term_draws),
        **{key: pack_labels(index, key, arrays) for key, index in labels.items()},
    }
    write_archive(Path(path).expanduser(), header, arrays)


def read_record(contents: Contents, name: str) -> FitRecord:
    """The record in a file that `save` wrote, in this release or an earlier one."""
    with damage_reported(name):
        return _READERS[contents.header["version"]](*contents)
