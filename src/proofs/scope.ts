/** What was checked and what was not, in plain sentences. */
export type Scope = { checked: string[]; notChecked: string[] };

/** The result adds one of two sentences to the scope. */
export function eitherIn(scope: Scope): (isChecked: unknown, yes: string, no: string) => void {
  return (isChecked, yes, no) => void (isChecked ? scope.checked.push(yes) : scope.notChecked.push(no));
}
