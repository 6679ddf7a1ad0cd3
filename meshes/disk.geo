// The unit disk, in triangles whose edges follow a circle of radius 1/2 inside it.
DefineConstant[ h = 0.1, R = 0.5 ];
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, R};
Disk(2) = {0, 0, 0, 1};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("inside", 1) = {1};
Physical Surface("outside", 2) = {2};
Mesh.MeshSizeMin = h;
Mesh.MeshSizeMax = h;
