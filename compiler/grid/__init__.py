"""Laws on the points of a grid."""
