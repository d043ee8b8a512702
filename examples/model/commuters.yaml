_target_: commuters.Commuters
aversion: 1.0
station: 1.0
T: 1.0
N: 10
