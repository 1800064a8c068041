"""Who a study's subjects are, and how many, whatever rows they take."""
