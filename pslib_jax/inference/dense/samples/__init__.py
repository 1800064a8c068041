"""The parts of a likelihood that visits only a sample of the rows. `subsampling.py` joins them."""
