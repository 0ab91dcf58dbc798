"""Neuronavigators' files of poses. They must share the mesh's T1, with qform equal to sform."""
