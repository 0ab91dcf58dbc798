"""Jobs, their tasks, and the workers and clusters that run them. It knows nothing of TMS."""
