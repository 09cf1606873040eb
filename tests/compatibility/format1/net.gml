graph [
  node [ id 0 label "west" Longitude -9.1 Latitude 38.7 ]
  node [ id 1 label "middle" Longitude -3.7 Latitude 40.4 ]
  node [ id 2 label "east" Longitude 2.2 Latitude 41.4 ]
  edge [ source 0 target 1 LinkSpeedRaw 2048000.0 ]
  edge [ source 1 target 2 ]
]
