// A steel plate, 0.2 m by 0.1 m, with a window and a copper insert. Lengths are in metres.
// Mesh it with: gmsh -2 plate.geo
SetFactory("OpenCASCADE");

Rectangle(1) = {0, 0, 0, 0.2, 0.1};
Rectangle(2) = {0.12, 0.03, 0, 0.05, 0.04};  // the window
Rectangle(3) = {0.03, 0.03, 0, 0.06, 0.04};  // the insert
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{3, 4}; Delete;}{}  // the two materials share their nodes

e = 1e-4;
copper() = Surface In BoundingBox{0.03 - e, 0.03 - e, -e, 0.09 + e, 0.07 + e, e};
steel() = Surface{:};
steel() -= copper();

Physical Surface("steel", 1) = steel();
Physical Surface("copper", 2) = copper();
// The left edge, and the four edges of the window.
Physical Curve("hot", 3) = Curve In BoundingBox{-e, -e, -e, e, 0.1 + e, e};
Physical Curve("cooled", 4) = Curve In BoundingBox{0.12 - e, 0.03 - e, -e, 0.17 + e, 0.07 + e, e};

MeshSize{:} = 0.015;
