// An angle bracket with a hole in each leg, in tetrahedra.
DefineConstant[ h = 0.17 ];
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 0.7, 0.25};
Box(2) = {0, 0, 0, 0.25, 0.7, 1};
Cylinder(3) = {0.65, 0.35, -1, 0, 0, 2, 0.17};
Cylinder(4) = {-1, 0.35, 0.65, 2, 0, 0, 0.17};
BooleanUnion(5) = { Volume{1}; Delete; }{ Volume{2}; Delete; };
BooleanDifference(6) = { Volume{5}; Delete; }{ Volume{3, 4}; Delete; };
Physical Volume("bracket", 1) = {6};
Mesh.MeshSizeMax = h;
