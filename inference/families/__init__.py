"""What a family is made of, and the verbs that are built on those parts."""
