"""A Gaussian Markov chain fitted to the whole path, and the smoother that it guides."""
