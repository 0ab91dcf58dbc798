// What the mouse or a finger does in the picture.
"use strict";

/**
 * Let the user drag the coil, turn its handle, set it down and pick a region.
 *
 * `actions` has frame(), which is the frame that is shown; canMove(); moveAlong(ray);
 * turnTo(degrees); and pick(point).
 */
function watchPointer(picture, actions) {
  const canvas = picture.canvas;
  const { plate, handle } = picture.parts;
  let drag = null; // while a part of the coil is held, a function of the pointer's pixel

  const pixelOf = (event) => new THREE.Vector2(event.offsetX, event.offsetY);

  function rayThrough(pixel) {
    const { origin, direction } = picture.sightThrough(pixel).ray;
    return { origin_mm: origin.toArray(), direction: direction.toArray() };
  }

  /** Return the plate or the handle if it lies under a pixel, and is not behind the head. */
  function partAt(pixel) {
    if (!actions.canMove() || !actions.frame()) return undefined;
    const sight = picture.sightThrough(pixel);
    const hit = sight.intersectObject(handle)[0] ?? sight.intersectObject(plate)[0];
    if (!hit) return undefined;
    const middle = new THREE.Sphere(picture.orbit.target, picture.orbit.minDistance / 2);
    const entry = sight.ray.intersectSphere(middle, new THREE.Vector3());
    const isBehind = entry && hit.distance > sight.ray.origin.distanceTo(middle.center);
    return isBehind ? undefined : hit.object;
  }

  /** The site under the coil keeps its offset from the pointer, so that the coil does not jump. */
  function moving(start) {
    const offset = picture.onScreen(new THREE.Vector3(...actions.frame().site_mm)).sub(start);
    return (pixel) => actions.moveAlong(rayThrough(pixel.add(offset)));
  }

  /** The handle follows the pointer round the coil's axis, in the handle's own plane. */
  function turning(start) {
    const startDeg = actions.frame().angle_deg;
    const toCoil = picture.coil.matrix.clone().invert();
    const plane = new THREE.Plane(new THREE.Vector3(0, 0, 1), -handle.position.z);
    const bearing = (pixel) => {
      const ray = picture.sightThrough(pixel).ray.applyMatrix4(toCoil);
      const point = ray.intersectPlane(plane, new THREE.Vector3());
      return point ? THREE.MathUtils.radToDeg(Math.atan2(point.x, point.y)) : NaN;
    };
    const first = bearing(start);
    return (pixel) => {
      const turn = bearing(pixel) - first;
      if (Number.isFinite(turn)) actions.turnTo(startDeg + turn);
    };
  }

  function press(event) {
    if (event.target !== canvas || event.button !== 0) return;
    const pixel = pixelOf(event);
    if (event.shiftKey) {
      event.stopPropagation();
      const [hit] = picture.sightThrough(pixel).intersectObject(picture.cortex);
      if (hit) actions.pick(hit.point.toArray());
      return;
    }
    const part = partAt(pixel);
    if (!part) return;
    event.stopPropagation();
    drag = part === handle ? turning(pixel) : moving(pixel);
    canvas.setPointerCapture(event.pointerId);
  }

  // The parent hears of a press first, and can keep it from the controls that turn the head.
  canvas.parentElement.addEventListener("pointerdown", press, { capture: true });
  canvas.addEventListener("lostpointercapture", () => (drag = null));
  canvas.addEventListener("pointermove", (event) => {
    if (drag) {
      drag(pixelOf(event));
    } else if (!event.buttons) {
      canvas.style.cursor = partAt(pixelOf(event)) ? "grab" : "";
    }
  });
  canvas.addEventListener("dblclick", (event) => {
    const pixel = pixelOf(event);
    const isOnHead = picture.sightThrough(pixel).intersectObject(picture.scalp).length > 0;
    if (isOnHead && actions.canMove() && !event.shiftKey) actions.moveAlong(rayThrough(pixel));
  });
}
