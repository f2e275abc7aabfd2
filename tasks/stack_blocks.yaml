# Stack three blocks. Each is put where the one below it really went.

robot: panda
scene:
  table: {height: 0}
  red: {box: [5 cm, 5 cm, 5 cm], position: [0.45, 0.25, 0.025], color: "#c0443a"}
  green: {box: [4 cm, 4 cm, 4 cm], position: [0.6, 0.1, 0.02], color: "#4a9a55"}
  blue: {box: [3 cm, 3 cm, 3 cm], position: [0.4, -0.25, 0.015], color: "#3a6ec0"}
sequence:
  - pick: red
  - {place: red, on: table, at: [0.5, -0.05]}
  - pick: green
  - {place: green, on: red}
  - pick: blue
  - {place: blue, on: green}
