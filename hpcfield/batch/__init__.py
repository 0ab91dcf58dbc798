"""Studies and jobs as Dask graphs, and the clusters that run them."""
