// Keeps each element that has `data-live` up to date, by asking for it again every `data-every` milliseconds.
(() => {
  "use strict";
  const RETRY_MS = 3000;
  const PATIENCE_MS = 15000;
  const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

  // Changes only what differs, so that focus, selections, typed text and opened steps survive.
  function patch(old, fresh) {
    if (old.nodeType !== Node.ELEMENT_NODE) {
      if (old.nodeValue !== fresh.nodeValue) old.nodeValue = fresh.nodeValue;
      return;
    }
    if (old.hasAttribute("data-keep")) return;
    for (const { name } of [...old.attributes]) {
      if (name !== "open" && !fresh.hasAttribute(name)) old.removeAttribute(name);
    }
    for (const { name, value } of fresh.attributes) {
      if (old.getAttribute(name) !== value) old.setAttribute(name, value);
    }
    const key = (node) => `${node.nodeName}#${node.getAttribute?.("id") ?? ""}`;
    const unused = new Map();
    for (const child of old.childNodes) unused.set(key(child), [...(unused.get(key(child)) ?? []), child]);
    const wanted = [...fresh.childNodes].map((child) => {
      const same = unused.get(key(child))?.shift();
      if (same) patch(same, child);
      return same ?? child;
    });
    for (const child of [...unused.values()].flat()) child.remove();
    // Moving an element would take the focus from it, so text is moved around the elements.
    let next = old.firstChild;
    for (const child of wanted) {
      if (child.nodeType === Node.ELEMENT_NODE && child.parentNode === old) {
        while (next && next.nodeType !== Node.ELEMENT_NODE) next = next.nextSibling;
      }
      if (child === next) next = next.nextSibling;
      else old.insertBefore(child, next);
    }
  }

  function countInTitle(element) {
    if (!("count" in element.dataset)) return;
    const count = Number(element.dataset.count);
    document.title = (count ? `(${count}) ` : "") + document.title.replace(/^\(\d+\) /, "");
  }

  async function refresh(element) {
    const options = { headers: { "X-Live": "1" }, signal: AbortSignal.timeout(PATIENCE_MS) };
    const answer = await fetch(element.dataset.live || location.href, options);
    if (answer.redirected || [403, 404].includes(answer.status)) return location.reload(); // logged out, or it is gone
    if (!answer.ok) throw new Error(answer.statusText);
    const page = new DOMParser().parseFromString(await answer.text(), "text/html");
    patch(element, page.getElementById(element.id));
  }

  async function follow(element) {
    const unreachable = document.getElementById("unreachable");
    while ("live" in element.dataset) {
      countInTitle(element);
      await sleep(Number(element.dataset.every) * (document.hidden ? 10 : 1));
      try {
        await refresh(element);
        unreachable.hidden = true;
      } catch {
        unreachable.hidden = false;
        await sleep(RETRY_MS);
      }
    }
  }

  // Puts the page that a link leads to in its place. If that fails, the link is still there to follow.
  async function inline(link) {
    const answer = await fetch(link.href, { headers: { "X-Live": "1" }, signal: AbortSignal.timeout(PATIENCE_MS) });
    if (!answer.ok || answer.redirected) return;
    link.replaceWith(...new DOMParser().parseFromString(await answer.text(), "text/html").body.children);
  }

  addEventListener("toggle", (event) => event.target.querySelectorAll("[data-fetch]").forEach(inline), true);
  addEventListener("DOMContentLoaded", () => document.querySelectorAll("[data-live]").forEach(follow));
  addEventListener("submit", (event) => {
    const question = event.submitter?.dataset.confirm;
    if (question && !confirm(question)) event.preventDefault();
  });
  addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) event.target.closest(".composer")?.requestSubmit();
  });
})();
