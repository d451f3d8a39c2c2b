"""The objects that users see: `Model` and `JointModel`."""
