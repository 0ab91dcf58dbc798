// Requests to the server, which are described in messages.py.
"use strict";

const ARRAY_TYPES = { float32: Float32Array, uint32: Uint32Array, uint8: Uint8Array };

/** Send a request with the page's own token, and return the answer's values and arrays. */
async function ask(route, values = {}) {
  let response;
  let content;
  try {
    response = await fetch(route + location.search, { method: "POST", body: JSON.stringify(values) });
    content = await response.arrayBuffer();
  } catch {
    throw new Error("The server does not answer. Check that hpcfield view and any tunnel still run.");
  }
  if (!response.ok) {
    throw new Error(new TextDecoder().decode(content));
  }
  return unpack(content);
}

/** Take apart what `packed` has joined. */
function unpack(buffer) {
  let start = 4 + new DataView(buffer).getUint32(0, true);
  const answer = JSON.parse(new TextDecoder().decode(buffer.slice(4, start)));
  for (const [name, type, bytes] of answer.arrays) {
    answer[name] = new ARRAY_TYPES[type](buffer.slice(start, start + bytes));
    start += bytes;
  }
  return answer;
}
