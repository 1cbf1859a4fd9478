import { render } from 'preact';
import { Verify } from './views/verify.tsx';

// The one view that needs no node, as a page of its own.

render(
  <main>
    <Verify />
  </main>,
  document.body,
);
