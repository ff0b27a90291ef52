// The search runs in a web worker, which a browser will not start for a page that was opened as a
// file. There, this stand-in runs the worker's script in a hidden frame. The theme looks for a file
// of this name, and would otherwise load one from another site.
if (location.protocol === "file:") {
  window.Worker = class extends EventTarget {
    constructor(url) {
      super();
      const frame = document.createElement("iframe");
      frame.hidden = true;
      document.body.append(frame);
      this.scope = frame.contentWindow;
      this.scope.postMessage = (data) => this.dispatchEvent(new MessageEvent("message", { data }));
      // Only languages other than English need further scripts.
      this.scope.importScripts = () => {};
      this.loaded = new Promise((resolve) => {
        const script = this.scope.document.createElement("script");
        Object.assign(script, { src: url, onload: resolve });
        this.scope.document.body.append(script);
      });
    }

    postMessage(data) {
      this.loaded.then(() => this.scope.dispatchEvent(new MessageEvent("message", { data })));
    }
  };
}
