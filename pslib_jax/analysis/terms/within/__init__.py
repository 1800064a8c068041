"""What keeps the effects of a stratified model to comparisons within the strata."""
