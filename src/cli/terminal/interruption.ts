/** npm passes on the Ctrl-C that the terminal has sent us too, so a quick second one is the same. */
const SAME_KEYPRESS_MS = 1000;

export const INTERRUPTED_EXIT_CODE = 130;

/** Aborts on Ctrl-C, a closed terminal or SIGTERM, so that a command can clean up. Asked again, it exits. */
export function interruption(): AbortSignal {
  const controller = new AbortController();
  let askedAt = 0;
  for (const signal of ['SIGINT', 'SIGTERM', 'SIGHUP']) {
    process.on(signal, () => {
      if (controller.signal.aborted && performance.now() - askedAt > SAME_KEYPRESS_MS)
        process.exit(INTERRUPTED_EXIT_CODE);
      askedAt ||= performance.now();
      controller.abort();
    });
  }
  return controller.signal;
}
