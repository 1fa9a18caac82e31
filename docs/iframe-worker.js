// Adapts the theme's search worker. The file's name keeps the `offline` plugin from adding a
// script of another host.
(() => {
  const QUERY_MESSAGE_TYPE = 2;

  /** Runs a worker's script in a hidden iframe: browsers refuse workers on file: pages. */
  class FrameWorker extends EventTarget {
    constructor(url) {
      super();
      const frame = document.createElement("iframe");
      frame.hidden = true;
      document.body.append(frame);
      const scope = frame.contentWindow;
      scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));
      const script = scope.document.createElement("script");
      script.src = new URL(url, location.href);
      this.loadedScope = new Promise((resolve) => (script.onload = () => resolve(scope)));
      scope.document.head.append(script);
    }

    async postMessage(data) {
      (await this.loadedScope).dispatchEvent(new MessageEvent("message", { data }));
    }
  }

  /** Rewrites `--save-model` as `+save* +model*`, since a leading `-` would exclude the word. */
  function rewriteFlags(query) {
    return query.replace(/(?<!\S)-+(\w[\w-]*)/g, (_, flag) =>
      flag.match(/\w+/g).map((word) => `+${word}*`).join(" "),
    );
  }

  window.Worker = class extends (location.protocol === "file:" ? FrameWorker : Worker) {
    postMessage(message) {
      const isQuery = message.type === QUERY_MESSAGE_TYPE;
      super.postMessage(isQuery ? { ...message, data: rewriteFlags(message.data) } : message);
    }
  };
})();
