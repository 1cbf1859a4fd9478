// This file and those that import it keep to syntax that Node 12 can parse, so that it can show the message.

/** Ends the process with a message if this Node is too old to run Skep. */
export function requireSupportedNode() {
  const [major, minor] = process.versions.node.split('.').map(Number);
  // Node 21, and 22 before 22.3, lack process.getBuiltinModule.
  if (major > 22 || (major === 22 && minor >= 3) || (major === 20 && minor >= 19)) return;
  console.error(
    `error: Skep needs Node 20.19, 22.3 or a later release, and this is Node ${process.versions.node}. ` +
      'Install a newer one from https://nodejs.org.',
  );
  process.exit(1);
}
