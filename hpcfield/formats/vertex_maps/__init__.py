"""Files that give a label or a value to each vertex of a cortical surface."""
