// Reads back an array that contents.py packed.

export async function unpack(text) {
  const letters = atob(text);
  const compressed = new Uint8Array(letters.length);
  for (let k = 0; k < letters.length; k++) compressed[k] = letters.charCodeAt(k);
  const stream = new Blob([compressed]).stream().pipeThrough(new DecompressionStream("deflate"));
  const planes = new Uint8Array(await new Response(stream).arrayBuffer());

  const count = planes.length / 8;
  const bytes = new Uint8Array(planes.length);
  for (let plane = 0; plane < 8; plane++) {
    for (let k = 0; k < count; k++) bytes[8 * k + plane] = planes[plane * count + k];
  }
  return new Float64Array(bytes.buffer);
}
