// Draws the actors' statecharts into the manual, from the machines themselves.

import { readFileSync, writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { collector } from '../dist/actors/collector/collector.js';
import { issuer } from '../dist/actors/issuer/issuer.js';
import { shardFollower } from '../dist/actors/issuer/shard-follower.js';
import { publisher } from '../dist/actors/publisher/publisher.js';
import { pullSession } from '../dist/actors/syncer/pull-session.js';
import { syncer } from '../dist/actors/syncer/syncer.js';
import { round } from '../dist/actors/validator/incentives/round.js';
import { validator } from '../dist/actors/validator/validator.js';

export const MANUAL = new URL('../docs/actors.md', import.meta.url);
export const MACHINES = {
  publisher,
  validator,
  round,
  issuer,
  shardFollower,
  syncer,
  pullSession,
  collector,
};

const childrenOf = (node) => Object.values(node.states);
const idOf = (node) => node.path.join('_');

export const statesUnder = (node) => childrenOf(node).flatMap((child) => [child, ...statesUnder(child)]);

function labelOf({ eventType, guard }) {
  const [, kind, name] = eventType.split('.');
  const label = { done: 'done', error: 'refused', after: `after ${name}` }[kind] ?? eventType;
  return typeof guard === 'string' ? `${label} if ${guard}` : label;
}

function linesOf(node) {
  const children = childrenOf(node);
  const declarations = children.map((child) =>
    childrenOf(child).length > 0
      ? [`state "${child.key}" as ${idOf(child)} {`, ...linesOf(child).map((line) => `  ${line}`), '}']
      : [`state "${child.key}" as ${idOf(child)}`],
  );
  if (node.type === 'parallel')
    return declarations.flatMap((lines, index) => (index > 0 ? ['--', ...lines] : lines));
  // A transition is drawn in the innermost state that holds both of its ends.
  const arrows = statesUnder(node).flatMap((source) =>
    [...source.transitions.values()].flat().flatMap((transition) => {
      const [target] = transition.target ?? [];
      if (!target || target === source || holderOf(source, target) !== node) return [];
      return `${idOf(source)} --> ${idOf(target)}: ${labelOf(transition)}`;
    }),
  );
  return [...declarations.flat(), `[*] --> ${idOf(node.initial.target[0])}`, ...new Set(arrows)];
}

function holderOf(source, target) {
  let holder = source.parent;
  while (!statesUnder(holder).includes(target)) holder = holder.parent;
  return holder;
}

function chartOf({ root }) {
  const described = statesUnder(root).filter(({ description }) => description);
  return [
    '```mermaid',
    'stateDiagram-v2',
    ...['direction LR', ...linesOf(root)].map((line) => `  ${line}`),
    '```',
    '',
    '| State | What it does |',
    '| --- | --- |',
    ...described.map(({ path, description }) => `| \`${path.join('.')}\` | ${description} |`),
  ].join('\n');
}

/** The manual's text, with a fresh chart between each pair of marks. */
export function redrawn(text) {
  return text.replace(
    /(<!-- chart: (\w+) -->\n).*?(<!-- end -->)/gs,
    (_, start, name, end) => `${start}${chartOf(MACHINES[name])}\n${end}`,
  );
}

if (process.argv[1] === fileURLToPath(import.meta.url))
  writeFileSync(MANUAL, redrawn(readFileSync(MANUAL, 'utf8')));
