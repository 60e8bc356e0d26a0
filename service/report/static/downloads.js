// Saving figures from the page, which must work with no server behind it.

const PNG_WIDTH = 2880; // pixels: 300 an inch, as the API draws them

function saveFile(blob, name) {
  const link = document.createElement("a");
  link.href = URL.createObjectURL(blob);
  link.download = name;
  link.click();
  setTimeout(() => URL.revokeObjectURL(link.href), 60_000);
}

function svgOf(figure) {
  const picture = figure.querySelector("img, svg");
  const content = picture.src
    ? Uint8Array.from(atob(picture.src.split(",")[1]), (character) => character.charCodeAt(0))
    : new XMLSerializer().serializeToString(picture);
  return new Blob([content], { type: "image/svg+xml" });
}

async function pngOf(svg) {
  const image = new Image();
  image.src = URL.createObjectURL(svg);
  await image.decode();
  const canvas = document.createElement("canvas");
  canvas.width = PNG_WIDTH;
  canvas.height = Math.round((PNG_WIDTH * image.naturalHeight) / image.naturalWidth);
  canvas.getContext("2d").drawImage(image, 0, 0, canvas.width, canvas.height);
  URL.revokeObjectURL(image.src);
  return new Promise((resolve) => canvas.toBlob(resolve, "image/png"));
}

for (const button of document.querySelectorAll("figure button[data-format]")) {
  button.addEventListener("click", async () => {
    const figure = button.closest("figure");
    const { format } = button.dataset;
    const svg = svgOf(figure);
    saveFile(format === "svg" ? svg : await pngOf(svg), `${figure.dataset.name}.${format}`);
  });
}
