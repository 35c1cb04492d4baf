"""What a model is to a filter: state spaces, shock laws, initial laws and the `Model` base."""
