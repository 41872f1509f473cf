"""The weights of a study's fits, and what unmeasurable rows do to them."""
