"""Tagged domains, simplex geometry, patches, point location and refinement."""
