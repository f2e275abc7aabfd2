// Plays the recorded commands in Meshcat's viewer, and adds the marks, the legend and the controls.
// Names from the task only ever reach the page through textContent.
"use strict";
const THREE = MeshCat.THREE;
const byId = (id) => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const vector = (point) => new THREE.Vector3(...point);
const labels = [];
var viewer = new MeshCat.Viewer(byId("pane"));

function element(parent, tag, text = "", colour = "") {
  const child = parent.appendChild(document.createElement(tag));
  child.textContent = text;
  child.style.color = colour;
  return child;
}

async function recordedCommands() {
  const packed = Uint8Array.from(atob(byId("commands").textContent), (c) => c.charCodeAt(0));
  const stream = new Blob([packed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const buffer = await new Response(stream).arrayBuffer();
  const commands = [];
  for (let at = 0; at < buffer.byteLength; ) {
    const length = new DataView(buffer).getUint32(at, true);
    commands.push(new Uint8Array(buffer.slice(at + 4, (at += 4 + length))));
  }
  return commands;
}

function setStage() {
  for (const name of ["Background", "Axes", "Grid"]) viewer.set_property([name], "visible", false);
  viewer.delete_path(["Lights"]);
  const box = new THREE.Box3().setFromPoints(data.corners.map(vector));
  const centre = box.getCenter(new THREE.Vector3());
  const sky = new THREE.HemisphereLight(0xffffff, 0x80808a, 0.62);
  sky.position.set(0, 0, 1);
  const sun = new THREE.DirectionalLight(0xffffff, 0.42);
  sun.position.set(0.7, -0.5, 2).multiplyScalar(data.scale).add(centre);
  sun.target.position.copy(centre);
  sun.castShadow = true;
  sun.shadow.mapSize.set(2048, 2048);
  sun.shadow.bias = -0.002;
  const s = data.scale;
  Object.assign(sun.shadow.camera, { left: -s, right: s, top: s, bottom: -s, near: s / 10, far: 5 * s });
  viewer.scene.add(sky, sun, sun.target);
  if (data.floor) {
    const grid = new THREE.GridHelper(1.2 * s, 12, 0xb4bcc6, 0xb4bcc6).rotateX(Math.PI / 2);
    grid.position.set(centre.x, centre.y, Math.abs(box.min.z) < s / 2 ? 0 : box.min.z);
    viewer.scene.add(grid);
  }
  frame(centre);
}

// Look from a fixed direction, and move until the corners fill the part of the window above the
// player. The camera's own y is up.
function frame(centre) {
  const upright = (p) => new THREE.Vector3(p.x, p.z, -p.y);
  const camera = viewer.camera, target = viewer.controls.target.copy(upright(centre));
  const away = upright(new THREE.Vector3(1, 0.3, 0.6)).normalize();
  let distance = 3 * data.scale;
  for (let round = 0; round < 8; round++) {
    const lens = { fov: 30, aspect: innerWidth / innerHeight, near: distance / 50, far: distance * 50 };
    Object.assign(camera, lens).updateProjectionMatrix();
    camera.position.copy(target).addScaledVector(away, distance);
    const eye = camera.clone();
    eye.lookAt(target);
    eye.updateMatrixWorld();
    const seen = new THREE.Box3().setFromPoints(data.corners.map((p) => upright(vector(p)).project(eye)));
    const size = seen.getSize(new THREE.Vector3()), middle = seen.getCenter(new THREE.Vector3());
    const depth = target.clone().project(eye).z;
    target.copy(new THREE.Vector3(middle.x - 0.06, middle.y - 0.08, depth).unproject(eye));
    distance = Math.max(distance * Math.max(size.x / 1.4, size.y / 1.6), data.scale);
  }
  camera.position.copy(target).addScaledVector(away, distance);
}

function tube(points, radius) {
  const kept = [];
  for (const point of points.map(vector)) {
    if (!kept.length || point.distanceTo(kept[kept.length - 1]) > radius / 2) kept.push(point);
  }
  if (kept.length < 2) return new THREE.SphereBufferGeometry(radius);
  return new THREE.TubeBufferGeometry(new THREE.CatmullRomCurve3(kept), 2 * kept.length, radius, 8);
}

// Marks are drawn over the solids, since a target often lies inside an object.
function overlay(geometry, colour, opacity, centre = [0, 0, 0]) {
  const settings = { color: colour, opacity, transparent: true, depthTest: false };
  const mesh = new THREE.Mesh(geometry, new THREE.MeshBasicMaterial(settings));
  mesh.position.set(...centre);
  mesh.renderOrder = 2;
  viewer.scene.add(mesh);
}

const opacityOf = (mark) => (mark.size.filter((s) => s > 0.05 * data.scale).length > 1 ? 0.16 : 0.5);
const drawers = {
  box: (m) => overlay(new THREE.BoxBufferGeometry(...m.size), m.colour, opacityOf(m), m.centre),
  ellipsoid: (m) =>
    overlay(new THREE.SphereBufferGeometry(0.5, 24, 16).scale(...m.size), m.colour, opacityOf(m), m.centre),
  dot: (m) => overlay(new THREE.SphereBufferGeometry(0.006 * data.scale, 16, 12), m.colour, 1, m.centre),
  line: (m) => overlay(tube(m.points, 0.0012 * data.scale), m.colour, 0.9),
  link: (m) => overlay(tube(m.points, 0.0024 * data.scale), m.colour, 0.9),
  label: (m) => {
    const leader = element(byId("labels"), "hr", "", m.colour);
    labels.push({ leader, text: element(byId("labels"), "span", m.text, m.colour), point: vector(m.centre) });
  },
};

function addRun(run, index) {
  const path = new THREE.MeshBasicMaterial({ color: run.colour });
  viewer.set_object([`run${index}`, "path"], new THREE.Mesh(tube(run.path, (index ? 0.0014 : 0.002) * data.scale), path));
  const ghostly = new THREE.MeshLambertMaterial({ color: run.colour, transparent: true, opacity: 0.4 });
  // Where a ghost and the solid run coincide, the solid one wins.
  Object.assign(ghostly, { polygonOffset: true, polygonOffsetFactor: 1 + index, polygonOffsetUnits: 8 * index });
  for (const node of run.ghosts) {
    const copy = viewer.scene_tree.find(["run0", ...node.split("/")]).object.clone();
    copy.position.set(0, 0, 0);
    copy.quaternion.set(0, 0, 0, 1);
    copy.traverse((part) => part.isMesh && Object.assign(part, { material: ghostly, castShadow: false }));
    viewer.scene_tree.find([`run${index}`, ...node.split("/")]).object.add(copy);
  }
}

function addLegend() {
  const legend = byId("legend");
  document.title = element(legend, "h1", data.title).textContent;
  data.runs.forEach((run, index) => {
    const row = element(legend, "label"), box = element(row, "input");
    Object.assign(box, { type: "checkbox", checked: true }).style.accentColor = run.colour;
    box.onchange = () => (viewer.set_property([`run${index}`], "visible", box.checked), viewer.set_dirty());
    element(row, "span", run.label);
    element(row, "b", run.verdict, data.colours.missed);
  });
  const keys = { met: "viapoint, long where it is free", memory: "correlation", missed: "missed" };
  for (const [key, text] of Object.entries(keys)) {
    if (!data.marks.some((mark) => mark.colour === data.colours[key])) continue;
    const row = element(legend, "div");
    element(row, "i").style.background = data.colours[key];
    element(row, "span", text);
  }
  if (data.memories.length) element(legend, "h2", "In memory");
  for (const memory of data.memories) memory.row = element(legend, "div", memory.text);
}

function seek(time) {
  viewer.animator.pause();
  viewer.animator.seek(time);
}

function addControls() {
  const animator = viewer.animator, toggle = () => (animator.playing ? animator.pause() : animator.play());
  Object.assign(byId("scrub"), { max: data.duration, oninput: (event) => seek(+event.target.value) });
  byId("play").onclick = toggle;
  addEventListener("keydown", (event) => event.key === " " && event.target === document.body && toggle());
  for (const moment of data.moments) {
    const tick = element(byId("track"), "span", moment.name);
    tick.style.left = `${(100 * moment.time) / data.duration}%`;
    tick.onclick = () => seek(moment.time);
  }
}

// Each label takes the nearest spot around its point that covers no other label and no point.
function placeLabels() {
  const points = labels.map(({ point }) => viewer.scene.localToWorld(point.clone()).project(viewer.camera));
  const spots = points.map((p) => ({ x: ((1 + p.x) * innerWidth) / 2, y: ((1 - p.y) * innerHeight) / 2, w: 16 }));
  const taken = [...spots];
  labels.forEach(({ text, leader }, index) => {
    const { x, y } = spots[index], w = text.offsetWidth;
    let spot, angle, length;
    for (let attempt = 0; attempt < 60; attempt++) {
      [angle, length] = [[-2.3, -0.8, 2.3, 0.8, -1.57, 1.57][attempt % 6], 34 + 18 * Math.floor(attempt / 6)];
      spot = { x: x + length * Math.cos(angle) + (w / 2) * Math.round(Math.cos(angle)), y: y + length * Math.sin(angle), w };
      if (!taken.some((o) => Math.abs(o.y - spot.y) < 22 && Math.abs(o.x - spot.x) < (o.w + w) / 2 + 3)) break;
    }
    taken.push(spot);
    text.style.transform = `translate(${spot.x - w / 2}px, ${spot.y - 10}px)`;
    Object.assign(leader.style, { width: `${length}px`, transform: `translate(${x}px, ${y}px) rotate(${angle}rad)` });
    text.hidden = leader.hidden = points[index].z > 1;
  });
}

function refresh() {
  const time = viewer.animator.actions[0].time;
  byId("scrub").value = time;
  byId("clock").textContent = `${time.toFixed(2)} s`;
  byId("play").textContent = viewer.animator.playing ? "Pause" : "Play";
  for (const memory of data.memories) {
    memory.row.className = time >= memory.from - 1e-6 && time <= memory.to + 1e-6 ? "memory live" : "memory";
  }
  placeLabels();
  requestAnimationFrame(refresh);
}

recordedCommands().then((commands) => {
  setStage();
  commands.forEach((command) => viewer.handle_command_bytearray(command));
  data.runs.forEach(addRun);
  data.marks.forEach((mark) => drawers[mark.kind](mark));
  addLegend();
  addControls();
  viewer.render();  // the first frame is slow, so the clock starts after it
  viewer.animator.play();
  refresh();
});
