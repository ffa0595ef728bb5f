"""Tagged domains, simplex geometry, random meshes and point location."""
