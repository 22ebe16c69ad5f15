// The table of trees: sorted by any column, searched, and shown a page at a time.

const PAGE_ROWS = 10;
const MAIN_COLUMNS = ["tree_id", "height_m", "crown_diameter_m", "crown_area_m2", "dbh_cm", "species", "dead_probability"];
const COLLATOR = new Intl.Collator(undefined, { numeric: true });

class TreeTable {
  sortedBy = "tree_id";
  direction = 1;

  // `columns` are those in which some tree has a value.
  constructor(trees, columns, onChoose) {
    Object.assign(this, { trees, columns, onChoose });
    this.withDecimals = columns.filter((name) => trees.some((tree) => typeof tree.get(name) === "number" && tree.get(name) % 1));
    find("#search").oninput = () => this.search();
    find("#search").onkeydown = ({ key }) => key === "Enter" && this.rows[0] && onChoose(this.rows[0]);
    find("#all-columns").onchange = () => this.writeHead();
    find("#earlier").onclick = () => this.turnTo(this.page - 1);
    find("#later").onclick = () => this.turnTo(this.page + 1);
    this.search();
    this.writeHead();
  }

  get shownColumns() {
    const main = new Set([...MAIN_COLUMNS, find("#colour-by").value, this.sortedBy]);
    const wanted = find("#all-columns").checked ? new Set([...main, ...this.columns]) : main;
    return [...wanted].filter((name) => this.columns.includes(name));
  }

  // The tree of that number comes first, and then those whose text holds the words.
  search() {
    const words = find("#search").value.trim().toLowerCase();
    const has = (value) => typeof value === "string" && value.toLowerCase().includes(words);
    const isNumbered = (tree) => String(tree.get("tree_id")) === words;
    const matches = (tree) => isNumbered(tree) || this.columns.some((name) => has(tree.get(name)));
    this.rows = words ? this.trees.filter(matches) : [...this.trees];
    this.rows.sort((a, b) => (words && isNumbered(b) - isNumbered(a)) || this.compare(a, b));
    this.turnTo(0);
  }

  // Empty cells come last in either direction.
  compare(one, other) {
    const a = one.get(this.sortedBy), b = other.get(this.sortedBy);
    if (a == null || b == null) return (a == null) - (b == null);
    return this.direction * (typeof a === "string" ? COLLATOR.compare(a, b) : a - b);
  }

  sortBy(name) {
    this.direction = name === this.sortedBy ? -this.direction : 1;
    this.sortedBy = name;
    this.search();
    this.writeHead();
    find("#trees [aria-sort] button").focus();
  }

  writeHead() {
    const cells = this.shownColumns.map((name) => {
      const title = MEANINGS.get(name) ?? "";
      const cell = element("th", {}, element("button", { title, onclick: () => this.sortBy(name) }, labelOf(name)));
      if (name === this.sortedBy) cell.setAttribute("aria-sort", this.direction > 0 ? "ascending" : "descending");
      return cell;
    });
    find("#trees thead").replaceChildren(element("tr", {}, ...cells));
    this.turnTo(this.page);
  }

  turnTo(page) {
    const start = page * PAGE_ROWS, [first, ...others] = this.shownColumns;
    const count = (number) => number.toLocaleString("en");
    this.page = page;
    this.onPage = this.rows.slice(start, start + PAGE_ROWS);
    const rows = this.onPage.map((tree) => {
      const cells = others.map((name) => element("td", {}, this.text(name, tree.get(name))));
      const number = element("td", {}, element("button", {}, textOf(tree.get(first))));
      return element("tr", { onclick: () => this.onChoose(tree) }, number, ...cells);
    });
    find("#trees tbody").replaceChildren(...rows);
    const end = start + rows.length;
    find("#rows").textContent = rows.length ? `${count(start + 1)} to ${count(end)} of ${count(this.rows.length)}` : "No tree matches.";
    find("#earlier").disabled = page === 0;
    find("#later").disabled = end >= this.rows.length;
    this.markRow();
  }

  text(name, value) {
    return value != null && this.withDecimals.includes(name) ? value.toFixed(2) : textOf(value);
  }

  // Turns to the tree that is picked on the map, if the search has left it in.
  follow(tree) {
    this.marked = tree;
    const page = tree ? Math.floor(this.rows.indexOf(tree) / PAGE_ROWS) : -1;
    if (page >= 0 && page !== this.page) this.turnTo(page);
    else this.markRow();
  }

  markRow() {
    this.onPage.forEach((tree, i) => find("#trees tbody").rows[i].setAttribute("aria-current", tree === this.marked));
  }
}
