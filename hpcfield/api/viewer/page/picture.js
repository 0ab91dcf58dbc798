// The 3D picture of scalp, cortex and coil, in the head's frame and in mm.
"use strict";

const BACKGROUND = 0x12161d;
const CORTEX_GREY = 205;
const GREY_BELOW = [0.08, 0.3]; // between these shares of the scale, grey fades into colour
const HANDLE_LENGTH = 70;
const SIDES = {
  top: [0, -0.01, 1],
  left: [-1, 0, 0],
  right: [1, 0, 0],
  front: [0, 1, 0],
  back: [0, -1, 0],
};

function geometryOf(positions, faces) {
  const geometry = new THREE.BufferGeometry();
  geometry.setAttribute("position", new THREE.BufferAttribute(positions, 3));
  if (faces?.length) {
    geometry.setIndex(new THREE.BufferAttribute(faces, 1));
    geometry.computeVertexNormals();
  }
  return geometry;
}

/** Return the colour scale, as RGBA bytes, with weak fields in the grey of the cortex. */
function fadedColours(colours) {
  const last = colours.length / 4 - 1;
  return colours.map((value, index) => {
    const strength = THREE.MathUtils.smoothstep(Math.floor(index / 4) / last, ...GREY_BELOW);
    const isAlpha = index % 4 === 3;
    return isAlpha ? 255 : CORTEX_GREY + strength * (value - CORTEX_GREY);
  });
}

/** Return the scalp, which is clear where it faces the eye and shows only its outline. */
function scalpMesh(scene) {
  const material = new THREE.ShaderMaterial({
    transparent: true,
    depthWrite: false,
    vertexShader: `
      varying float facing;
      void main() {
        vec4 seen = modelViewMatrix * vec4(position, 1.0);
        facing = abs(dot(normalize(normalMatrix * normal), normalize(seen.xyz)));
        gl_Position = projectionMatrix * seen;
      }`,
    fragmentShader: `
      varying float facing;
      void main() {
        gl_FragColor = vec4(0.85, 0.76, 0.70, 0.06 + 0.5 * pow(max(1.0 - facing, 0.0), 2.0));
      }`,
  });
  return new THREE.Mesh(geometryOf(scene.scalp, scene.scalp_faces), material);
}

/** Return the cortex, or the points as dots. The attribute `share` is the field over the scale. */
function cortexObject(scene, colours) {
  const isSurface = scene.cortex_faces.length > 0;
  const geometry = geometryOf(scene.cortex, scene.cortex_faces);
  const shades = scene.folds.map((fold, row) => (scene.has_value[row] ? 0.86 + 0.2 * fold : 0.4));
  geometry.setAttribute("shade", new THREE.BufferAttribute(shades, 1));
  const shares = new THREE.BufferAttribute(new Float32Array(shades.length), 1);
  geometry.setAttribute("share", shares.setUsage(THREE.DynamicDrawUsage));
  const scale = new THREE.DataTexture(colours, colours.length / 4, 1);
  scale.magFilter = THREE.LinearFilter;
  scale.minFilter = THREE.LinearFilter;
  const material = new THREE.ShaderMaterial({
    side: THREE.DoubleSide,
    defines: { IS_SURFACE: isSurface },
    uniforms: { scale: { value: scale } },
    vertexShader: `
      attribute float share;
      attribute float shade;
      varying float place;
      varying float light;
      void main() {
        vec4 seen = modelViewMatrix * vec4(position, 1.0);
        place = share;
        light = shade;
        #ifdef IS_SURFACE
          vec3 lamp = normalize(vec3(-0.25, 0.35, 1.0));
          light *= 0.4 + 0.65 * abs(dot(normalize(normalMatrix * normal), lamp));
        #endif
        gl_PointSize = 3000.0 / length(seen.xyz);
        gl_Position = projectionMatrix * seen;
      }`,
    fragmentShader: `
      uniform sampler2D scale;
      varying float place;
      varying float light;
      void main() {
        gl_FragColor = vec4(light * texture2D(scale, vec2(place, 0.5)).rgb, 1.0);
      }`,
  });
  return isSurface ? new THREE.Mesh(geometry, material) : new THREE.Points(geometry, material);
}

/** Return the parts of the coil in its own frame: z into the head, and y away from the handle. */
function coilParts(scene) {
  const copper = { color: 0xffb070, transparent: true, opacity: 0.6 };
  const wires = new THREE.LineSegments(geometryOf(scene.wires), new THREE.LineBasicMaterial(copper));
  const dipoles = new THREE.Points(geometryOf(scene.dipoles), new THREE.PointsMaterial({ ...copper, size: 2.5 }));
  const glass = { transparent: true, opacity: 0.04, depthWrite: false, side: THREE.DoubleSide };
  const plate = new THREE.Mesh(geometryOf(scene.plate), new THREE.MeshBasicMaterial(glass));

  plate.geometry.computeBoundingBox();
  const box = plate.geometry.boundingBox;
  const rod = new THREE.CylinderGeometry(6, 8, HANDLE_LENGTH, 24);
  const handle = new THREE.Mesh(rod, new THREE.MeshPhongMaterial({ color: 0x3d8be0 }));
  handle.position.set(0, box.min.y - HANDLE_LENGTH / 2 + 4, box.min.z + 3);
  return { wires, dipoles, plate, handle };
}

/** Return an object that is drawn over the cortex, which would else hide it. */
function overlay(geometry, colour) {
  const material = new THREE.MeshBasicMaterial({ color: colour, depthTest: false, transparent: true });
  const mesh = new THREE.Mesh(geometry, material);
  mesh.renderOrder = 1;
  return mesh;
}

/** Return an arrow along y. */
function arrow() {
  const outline = [[0, -11], [0.8, -11], [0.8, 5], [2.8, 5], [0, 12]];
  return overlay(new THREE.LatheGeometry(outline.map((at) => new THREE.Vector2(...at))), 0xffffff);
}

class Picture {
  constructor(canvas, labels, scene) {
    this.canvas = canvas;
    this.labels = labels;
    this.colours = fadedColours(scene.colours);
    this.renderer = new THREE.WebGLRenderer({ canvas, antialias: true });
    this.renderer.setPixelRatio(devicePixelRatio);
    this.renderer.setClearColor(BACKGROUND);

    this.scalp = scalpMesh(scene);
    this.cortex = cortexObject(scene, this.colours);
    this.parts = coilParts(scene);
    this.coil = new THREE.Group().add(...Object.values(this.parts));
    this.coil.matrixAutoUpdate = false;
    this.arrow = arrow();
    this.regions = [];
    this.markers = new THREE.Group();
    this.markerShape = new THREE.SphereGeometry(1.8, 16, 12);

    this.camera = new THREE.PerspectiveCamera(30, 1, 20, 5000);
    this.camera.up.set(0, 0, 1);
    this.camera.add(new THREE.PointLight(0xffffff, 0.7));
    this.world = new THREE.Scene().add(this.camera, new THREE.AmbientLight(0xffffff, 0.4));
    this.world.add(this.scalp, this.cortex, this.coil, this.arrow, this.markers);

    this.scalp.geometry.computeBoundingBox();
    const box = this.scalp.geometry.boundingBox;
    const width = box.max.y - box.min.y;
    this.distance = 2.5 * width;
    this.orbit = new THREE.OrbitControls(this.camera, canvas);
    box.getCenter(this.orbit.target);
    this.orbit.target.z = Math.max(this.orbit.target.z, box.max.z - 0.4 * width); // not the neck
    this.orbit.minDistance = 0.8 * width;
    this.orbit.maxDistance = 10 * width;
    this.orbit.addEventListener("change", () => this.redraw());
    new ResizeObserver(() => this.resize()).observe(canvas);
    this.resize();
  }

  resize() {
    const { clientWidth, clientHeight } = this.canvas;
    this.renderer.setSize(clientWidth, clientHeight, false);
    this.camera.aspect = clientWidth / clientHeight;
    this.camera.updateProjectionMatrix();
    this.redraw();
  }

  /** Look at the head from one of SIDES, or from the "coil". */
  lookFrom(side) {
    const towards = side === "coil"
      ? new THREE.Vector3().setFromMatrixPosition(this.coil.matrix).sub(this.orbit.target)
      : new THREE.Vector3(...SIDES[side]);
    this.camera.position.copy(this.orbit.target).add(towards.setLength(this.distance));
    this.orbit.update();
    this.camera.updateMatrixWorld();
  }

  /** Show a frame, whose field at 1 A/µs times `gain` is its share of the scale. Null shows none. */
  show(frame, gain) {
    const shares = this.cortex.geometry.attributes.share;
    this.coil.visible = Boolean(frame);
    this.arrow.visible = Boolean(frame);
    if (frame) {
      const step = gain * frame.level_step;
      for (let row = 0; row < shares.count; row++) {
        shares.array[row] = step * frame.levels[row];
      }
      this.coil.matrix.set(...frame.matrix_mm.flat());
      this.coil.updateMatrixWorld(true);
      this.arrow.position.set(...frame.peak_mm);
      const direction = new THREE.Vector3(...frame.peak_direction);
      this.arrow.quaternion.setFromUnitVectors(new THREE.Vector3(0, 1, 0), direction);
      this.mark(frame.regions);
    } else {
      shares.array.fill(0);
    }
    shares.needsUpdate = true;
    this.redraw();
  }

  /** Put a dot and a name at the centre of each region. Regions are only ever added or moved. */
  mark(regions) {
    regions.forEach((region, row) => {
      if (row === this.markers.children.length) {
        this.markers.add(overlay(this.markerShape, 0xff4fd8));
        this.labels.append(document.createElement("span"));
      }
      this.markers.children[row].position.set(...region.centre_mm);
      this.labels.children[row].textContent = region.name;
    });
  }

  /** Draw at the browser's next turn, however often this is called until then. */
  redraw() {
    this.nextDrawing ??= requestAnimationFrame(() => {
      this.nextDrawing = null;
      this.renderer.render(this.world, this.camera);
      this.markers.children.forEach((marker, row) => {
        const { x, y } = this.onScreen(marker.position);
        Object.assign(this.labels.children[row].style, { left: `${x}px`, top: `${y}px` });
      });
    });
  }

  /** Return the pixel of the canvas at which a point appears. */
  onScreen(point) {
    const { x, y } = point.clone().project(this.camera);
    const { clientWidth, clientHeight } = this.canvas;
    return new THREE.Vector2((clientWidth * (1 + x)) / 2, (clientHeight * (1 - y)) / 2);
  }

  /** Return a raycaster along the line of sight through a pixel of the canvas. */
  sightThrough(pixel) {
    const { clientWidth, clientHeight } = this.canvas;
    const sight = new THREE.Raycaster();
    sight.params.Points.threshold = 3;
    const place = { x: (2 * pixel.x) / clientWidth - 1, y: 1 - (2 * pixel.y) / clientHeight };
    sight.setFromCamera(place, this.camera);
    return sight;
  }
}
