// Finding and making elements. Text is always added as text, never as markup.

export function byId(id) {
  return document.getElementById(id);
}

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function quiet(text) {
  return element("span", { className: "quiet" }, text);
}

export function embeddedJson(id) {
  return JSON.parse(byId(id).textContent);
}
