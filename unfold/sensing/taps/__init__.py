"""The paper's model, in which every path lies on a whole sample."""
