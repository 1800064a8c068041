"""From a formula to a design, and the frozen recipe that builds it again."""
