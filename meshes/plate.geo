// A plate with two holes, in unstructured quadrilaterals.
DefineConstant[ h = 0.1 ];
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.55, 0.5, 0, 0.22};
Disk(3) = {1.45, 0.4, 0, 0.15};
BooleanDifference(4) = { Surface{1}; Delete; }{ Surface{2, 3}; Delete; };
Physical Surface("plate", 1) = {4};
Mesh.MeshSizeMax = h;
Mesh.RecombineAll = 1;
Mesh.RecombinationAlgorithm = 3;
