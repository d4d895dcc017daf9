"""An event's conditions as unions of polyhedra and curved pieces."""
