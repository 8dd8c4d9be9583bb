"""A report as its reader sees it."""

import html.parser


class Page(html.parser.HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.text, self.labels, self.tags, self.addresses = "", "", set(), []
        self.pictures, self.warnings, self.headlines = set(), [], {}
        self._tag = self._class = self._value = None
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self._tag, self._class = tag, attributes.get("class", self._class)
        self.tags.add(tag)
        self.addresses += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img":
            self.pictures.add(attributes.get("id"))

    def handle_endtag(self, tag):
        self._tag = None

    def handle_data(self, data):
        self.text += data
        if self._tag == "th":
            self.labels += f"{data}\n"
        elif (self._tag, self._class) == ("li", "warnings"):
            self.warnings.append(data)
        elif self._class == "headlines" and self._tag == "b":
            self._value = data
        elif self._class == "headlines" and data.strip():
            self.headlines[data] = self._value
