"""The boundary elements' direct solver: strong recursive skeletonisation (Minden et al. 2017)."""
