// For test_site.py: a digest of the pixels of the picture that a slider shows, and its label.
async (control) => {
  const image = control.closest("div.slider").querySelector("img");
  await image.decode();
  const { naturalWidth: width, naturalHeight: height } = image;
  const canvas = new OffscreenCanvas(width, height).getContext("2d", { willReadFrequently: true });
  canvas.drawImage(image, 0, 0);
  const digest = await crypto.subtle.digest("SHA-256", canvas.getImageData(0, 0, width, height).data);
  return [new Uint8Array(digest).join(), control.nextElementSibling.innerText];
}
