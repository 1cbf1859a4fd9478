import { chromium } from 'playwright-core';
import { onCleanup } from './cleanup.js';

/** Resolves with a page, whose `problems` are its uncaught errors and policy violations. */
export async function openPage(options) {
  const browser = await chromium.launch({
    executablePath: process.env.SKEP_TEST_CHROMIUM ?? '/usr/bin/chromium',
  });
  onCleanup(() => browser.close());
  const page = await browser.newPage(options);
  page.problems = [];
  page.on('pageerror', (error) => page.problems.push(error.message));
  page.on(
    'console',
    (message) => /Content Security Policy/.test(message.text()) && page.problems.push(message.text()),
  );
  return page;
}
