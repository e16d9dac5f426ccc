// A tapered plate of 200 mm with a hole. Its root is held, and its tip is loaded.
SetFactory("OpenCASCADE");
Point(1) = {0, 0, 0}; Point(2) = {200, 0, 0}; Point(3) = {200, -{{ tip }}, 0}; Point(4) = {0, -{{ root }}, 0};
Line(1) = {1, 4}; Line(2) = {4, 3}; Line(3) = {3, 2}; Line(4) = {2, 1};
Curve Loop(1) = {1, 2, 3, 4};
Circle(5) = { {{ hx }}, -{{ (root + (tip - root) * hx / 200) / 2 }}, 0, {{ hole }} };
Curve Loop(2) = {5};
Plane Surface(1) = {1, 2};
Physical Curve("FIX") = {1}; Physical Curve("TIP") = {3}; Physical Surface("PLATE") = {1};
Mesh.MeshSizeMax = {{ h }}; Mesh.ElementOrder = 2; Mesh.SaveGroupsOfNodes = 1;
