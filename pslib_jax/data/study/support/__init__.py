"""What a study has data on: which values, which groups, and when. Answers beyond that warn."""
