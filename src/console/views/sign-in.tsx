import type { VNode } from 'preact';
import { useState } from 'preact/hooks';
import { hasToken, rememberToken } from '../api.ts';
import { Card, Notice } from '../elements.tsx';

export function SignIn({ onToken }: { onToken(): void }): VNode {
  const [token, setToken] = useState('');
  return (
    <Card title="This node needs its token">
      <form
        onSubmit={(event) => {
          event.preventDefault();
          rememberToken(token);
          onToken();
        }}
      >
        {hasToken() && <Notice tone="bad">That token was not accepted.</Notice>}
        <label class="field">
          API token
          <input
            type="password"
            required
            pattern="\s*[!-~]+\s*"
            value={token}
            onInput={({ currentTarget }) => setToken(currentTarget.value)}
          />
          <small>The content of the node's --api-token-file. It is kept until this tab is closed.</small>
        </label>
        <button type="submit" class="primary">
          Sign in
        </button>
      </form>
    </Card>
  );
}
