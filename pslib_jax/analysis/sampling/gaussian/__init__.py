"""The dense sampler's Gaussian fit of a posed study, at no more cost than the study needs."""
