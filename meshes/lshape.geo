// An L in triangles that shrink more than 100-fold towards its re-entrant corner.
DefineConstant[ h = 0.12, grading = 120 ];
Point(1) = {0, 0, 0, h / grading};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 1, 0, h};
Point(4) = {-1, 1, 0, h};
Point(5) = {-1, -1, 0, h};
Point(6) = {0, -1, 0, h};
For k In {1:6}
  Line(k) = {k, k % 6 + 1};
EndFor
Curve Loop(1) = {1:6};
Plane Surface(1) = {1};
Physical Surface("plate", 1) = {1};
