"""Jobs as Dask graphs, and the clusters that run them. It knows nothing of TMS."""
