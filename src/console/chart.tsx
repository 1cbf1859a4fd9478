import type { VNode } from 'preact';
import type { Sample } from '../node/monitoring/metrics.ts';

type Series = { name: string; field: Exclude<keyof Sample, 'time'> };
type Props = {
  samples: Sample[];
  series: Series[];
  leastTop: number;
  base: 10 | 2;
  format(value: number): string;
};

const [WIDTH, HEIGHT] = [600, 140];
const SPANS_MS = [60_000, 120_000, 300_000];

/** The axis ends on a round figure. */
function topFor(peak: number, base: number): number {
  const unit = base ** Math.floor(Math.log(peak) / Math.log(base));
  return unit * ([1, 2, 4, 6, 8, 10].find((step) => step * unit >= peak) ?? base);
}

export function Chart({ samples, series, leastTop, base, format }: Props): VNode {
  const [first, last] = [samples[0], samples.at(-1)];
  const peak = Math.max(0, ...series.flatMap(({ field }) => samples.map((sample) => sample[field])));
  const top = topFor(Math.max(leastTop, peak), base);
  const covered = first && last ? last.time - first.time : 0;
  const span = SPANS_MS.find((each) => each >= covered) ?? covered;
  const x = ({ time }: Sample): number => WIDTH * (1 - ((last?.time ?? 0) - time) / span);
  const lineOf = ({ field }: Series): string =>
    samples
      .map((sample) => `${x(sample).toFixed(1)},${(HEIGHT * (1 - sample[field] / top)).toFixed(1)}`)
      .join(' ');

  return (
    <figure class="chart">
      <figcaption>
        {series.map(({ name, field }, number) => (
          <span key={name} class={`series-${number}`}>
            {name} <b>{last ? format(last[field]) : '–'}</b>
          </span>
        ))}
      </figcaption>
      <div class="scale">
        <span>{format(top)}</span>
        <span>{format(top / 2)}</span>
        <span>0</span>
      </div>
      <svg
        viewBox={`0 0 ${WIDTH} ${HEIGHT}`}
        preserveAspectRatio="none"
        role="img"
        aria-label={`Peak ${format(peak)}`}
      >
        <path class="grid" d={`M0 0H${WIDTH}M0 ${HEIGHT / 2}H${WIDTH}M0 ${HEIGHT}H${WIDTH}`} />
        {first &&
          series.map((each, number) => (
            <g key={each.name} class={`series-${number}`}>
              <polygon points={`${x(first)},${HEIGHT} ${lineOf(each)} ${WIDTH},${HEIGHT}`} />
              <polyline points={lineOf(each)} />
            </g>
          ))}
      </svg>
      <div class="times">
        <span>{Math.round(span / 60_000)} min ago</span>
        <span>now</span>
      </div>
    </figure>
  );
}
