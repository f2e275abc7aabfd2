# Put a carton on a shelf. The board above leaves no room for a hand that comes from above, so
# the grasp is chosen from the side.

robot: panda
scene:
  table: {height: 0}
  carton: {box: [5 cm, 5 cm, 14 cm], position: [0.55, 0.25, 0.07], color: "#d08030"}
  shelf: {box: [0.2, 0.4, 0.02], position: [0.7, -0.25, 0.25]}
  board: {box: [0.2, 0.4, 0.02], position: [0.7, -0.25, 0.55]}
  back: {box: [0.02, 0.4, 0.56], position: [0.81, -0.25, 0.28]}
sequence:
  - pick: carton
  - {place: carton, on: shelf, at: [-4 cm, 0]}
