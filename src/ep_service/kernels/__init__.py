"""The hot loops, and the back ends that run them."""
