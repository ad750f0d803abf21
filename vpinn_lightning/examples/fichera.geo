// Fichera's corner: the cube (-1, 1)^3 without the octant x, y, z > 0.
// Mesh it with: gmsh -3 fichera.geo
SetFactory("OpenCASCADE");

Box(1) = {-1, -1, -1, 2, 2, 2};
Box(2) = {0, 0, 0, 1, 1, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};

Physical Volume("solid", 1) = {3};
Physical Surface("wall", 2) = Surface{:};

MeshSize{:} = 1.1;
