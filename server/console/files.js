// Files that the user gives or takes. The gateway carries bytes as base64.

export function decode(base64) {
  return Uint8Array.from(atob(base64), (letter) => letter.charCodeAt(0));
}

export function encode(bytes) {
  return btoa(Array.from(bytes, (byte) => String.fromCharCode(byte)).join(""));
}

/** Asks for a file when `button` is pressed, and gives `take` its name and its content. */
export function onFile(button, take) {
  const input = Object.assign(document.createElement("input"), { type: "file" });
  button.addEventListener("click", () => button.ariaDisabled === "true" || input.click());
  input.addEventListener("change", async () => {
    const [file] = input.files;
    if (!file) return;
    const content = encode(new Uint8Array(await file.arrayBuffer()));
    // Otherwise choosing the same file again, once it has been mended, would do nothing.
    input.value = "";
    take({ name: file.name, content });
  });
}

export function save(name, content) {
  const href = URL.createObjectURL(new Blob([content], { type: "application/octet-stream" }));
  const download = name.replace(/[^\p{L}\p{N}@.-]+/gu, "_");
  Object.assign(document.createElement("a"), { href, download }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}
