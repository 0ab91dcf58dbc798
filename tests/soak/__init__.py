"""A thousand subjects through a bad night on the test cluster: `make soak`."""
