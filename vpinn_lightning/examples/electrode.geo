// The section of a stripline: a shield, 2 by 1, around a strip of width 1 and no thickness.
// Mesh it with: gmsh -2 electrode.geo
SetFactory("OpenCASCADE");

Rectangle(1) = {-1, -0.5, 0, 2, 1};
Point(5) = {-0.5, 0, 0};
Point(6) = {0.5, 0, 0};
Line(5) = {5, 6};
Curve{5} In Surface{1};  // the triangles' edges follow the strip

Physical Surface("dielectric", 1) = {1};
Physical Curve("strip", 2) = {5};
Physical Curve("shield", 3) = {1, 2, 3, 4};

MeshSize{:} = 0.17;
