"""From a study and its options to a record of the posterior."""
