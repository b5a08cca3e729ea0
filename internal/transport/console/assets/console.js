// Every page works without this. It adds copying, the narrow menu, and the editor's checks as one types.

/** @typedef {{message: string, line: number, column: number, is_error: boolean}} Problem */

// How many characters are shown on each side of a problem.
const contextLength = 60;
const checkDelayMs = 300;
const copiedNoticeMs = 1500;

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(string|Node)} content
 * @returns {HTMLElement}
 */
function element(tag, className, ...content) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...content);
  return made;
}

/**
 * @param {HTMLTextAreaElement} area
 * @param {Problem} problem
 * @returns {HTMLElement}
 */
function describe(area, problem) {
  const item = element("li", problem.is_error ? "bad" : "doubt", problem.message);
  const lines = area.value.split("\n");
  const line = lines[problem.line - 1];
  if (line === undefined) {
    return item;
  }
  const before = [...line].slice(0, Math.max(problem.column - 1, 0)).join("");
  const word = /^(\w+|.?)/u.exec(line.slice(before.length))?.[0] ?? "";
  const column = problem.column ? `, column ${problem.column}` : "";
  const place = element("button", "", `Line ${problem.line}${column}`);
  place.setAttribute("type", "button");
  place.addEventListener("click", () => {
    const start = lines.slice(0, problem.line - 1).reduce((sum, text) => sum + text.length + 1, before.length);
    area.focus();
    area.setSelectionRange(start, start + word.length);
  });
  item.prepend(place);
  const after = line.slice(before.length + word.length);
  const marked = element("mark", "", word);
  item.append(element("code", "", before.slice(-contextLength), marked, after.slice(0, contextLength)));
  return item;
}

/** @param {HTMLTextAreaElement} area */
function checkAsTyped(area) {
  const list = document.getElementById(`${area.name}-problems`);
  let latestCheck = 0;
  let timer = 0;
  const check = async () => {
    latestCheck += 1;
    const thisCheck = latestCheck;
    if (!area.form || area.value.trim() === "") {
      list?.replaceChildren();
      return;
    }
    const body = new URLSearchParams({ check: area.name });
    new FormData(area.form).forEach((value, name) => body.append(name, String(value)));
    /** @type {Problem[]} */
    const problems = await fetch("./check", { method: "POST", body })
      .then((answer) => (answer.ok ? answer.json() : Promise.reject(new Error(answer.statusText))))
      .catch(() => [{ message: "The server did not check it.", line: 0, column: 0, is_error: false }]);
    // The user has typed on, so this answer is about an older text.
    if (thisCheck !== latestCheck) {
      return;
    }
    const items = problems.map((problem) => describe(area, problem));
    if (items.length === 0) {
      items.push(element("li", "good", "No mistake found."));
    }
    list?.replaceChildren(...items);
    area.setAttribute("aria-invalid", String(problems.some((problem) => problem.is_error)));
  };
  area.addEventListener("input", () => {
    document.querySelector(`#${area.name}-about .error`)?.remove();
    clearTimeout(timer);
    timer = setTimeout(check, checkDelayMs);
  });
  void check();
}

/** @type {NodeListOf<HTMLTextAreaElement>} */
const policies = document.querySelectorAll("textarea[data-policy]");
let lastPolicy = policies[0];
for (const area of policies) {
  checkAsTyped(area);
  area.addEventListener("focus", () => {
    lastPolicy = area;
  });
}

/**
 * @param {HTMLButtonElement} button
 * @param {string} text
 */
async function copy(button, text) {
  try {
    await navigator.clipboard.writeText(text);
    button.classList.add("copied");
    setTimeout(() => button.classList.remove("copied"), copiedNoticeMs);
  } catch {
    prompt("Copy this:", text);
  }
}

document.addEventListener("click", (event) => {
  const button = event.target instanceof Element ? event.target.closest("button") : null;
  if (button?.dataset.copy !== undefined) {
    void copy(button, button.dataset.copy);
  } else if (button?.dataset.insert !== undefined && lastPolicy) {
    lastPolicy.setRangeText(button.dataset.insert, lastPolicy.selectionStart, lastPolicy.selectionEnd, "end");
    lastPolicy.focus();
    lastPolicy.dispatchEvent(new Event("input"));
  } else if (button?.classList.contains("menu")) {
    button.setAttribute("aria-expanded", String(button.getAttribute("aria-expanded") !== "true"));
  }
});

if (!document.querySelector("[autofocus]")) {
  document.getElementById("result")?.focus();
}
