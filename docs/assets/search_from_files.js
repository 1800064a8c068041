// A browser will not start a worker from a file: address, and the theme's search runs in one.
// It will start one from text, which search/search_index.js brings (see docs/hooks/offline.py).
if (location.protocol === "file:") {
  const RealWorker = Worker;
  const code = new Promise((resolve) => (window.startSearchWorker = resolve));

  window.Worker = class extends EventTarget {
    constructor() {
      super();
      this.started = code.then((text) => {
        const worker = new RealWorker(URL.createObjectURL(new Blob([text])));
        worker.onmessage = ({ data }) => this.dispatchEvent(new MessageEvent("message", { data }));
        return worker;
      });
    }

    postMessage(message) {
      this.started.then((worker) => worker.postMessage(message));
    }
  };
}
